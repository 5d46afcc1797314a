import pytest

import popjax as pj
from popjax.cli.main import main
from popjax.cli.study import read_study
from popjax.cli.study_file import read_toml, ready_made


@pytest.mark.parametrize("name", ready_made())
def test_each_study_reads_and_says_what_it_is(name):
    path = ready_made()[name]
    assert read_study(path).calls and {"title", "description"} <= read_toml(path).keys()


def test_a_study_runs_by_name(tmp_path):
    with pytest.raises(SystemExit, match="0"):
        main(["run", "dilao-fig14", "--out", str(tmp_path)])
    assert pj.load(tmp_path).sizes == {"time": 101}
