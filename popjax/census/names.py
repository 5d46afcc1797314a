"""What the words in a column's name say about its role."""

import functools
import re
import unicodedata


def _groups(**spellings: str) -> dict[str, str]:
    return {word: meaning for meaning, words in spellings.items() for word in words.split()}


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_UNITS = _groups(
    minute="minute minutes min mins",
    hour="hour hours hr hrs stunde stunden heure heures hora horas",
    day="day days doy tag tage jour jours dia dias giorno dag",
    week="week weeks wk wks woche wochen semaine semaines semana semanas settimana vecka",
    fortnight="fortnight fortnights",
    month="month months monat mois mes mese",
    year="year years yr yrs jahr jahre annee ano anno jaar",
    generation="generation generations gen",
    step="step steps timestep timesteps census censuses period interval",
)
_SHORT_UNITS = {"h": "hour", "d": "day", "w": "week", "y": "year"}
_DATES = _words("date dates datum fecha datetime timestamp")
_TIMES = _words("time times t timepoint zeit temps tiempo tempo tijd") | _DATES | set(_UNITS)
_NUMBERING = _words("no nr num number id code name label index")
_TIME_FILLER = _NUMBERING | _words(
    "of in since from after start setup elapsed sample sampling sampled survey count counted "
    "observation obs collection experiment study calendar julian point the h d w y"
)
_STAGES = _groups(
    e="e egg eggs eier oeufs huevos",
    l="l larva larvae larvas larval larve larven larves",
    p="p pupa pupae pupas pupal pupe pupes puppe puppen",
    a="a adult adults adulte adultes adulten adulto adultos adulti imago imagines",
    j="j juv juvs juvenile juveniles",
)
_COUNTS = _words(
    "n count counts counted number numbers no nr num abundance total density population pop size "
    "individuals ind value anzahl nombre effectif numero"
)
_COUNT_FILLER = _COUNTS | _words("of live alive living observed obs stage t")
# A column with one of these words is about the population, but is not its count.
_EXTRAS = _words(
    "lag lagged prev previous next lead log ln sqrt diff delta change rate ratio percent pct "
    "proportion sd se sem std var variance ci error lower upper predicted pred fitted expected "
    "residual dead deaths died removed added cumulative weight length temp temperature temperatur "
    "humidity rh rain rainfall precipitation ph lat latitude lon longitude effort note notes "
    "comment comments remark remarks observer initials status flag unnamed index row id "
    "nitrogen nitrate body"
)
# What a "number of" or a "size" measures when it is the sampling effort.
_EFFORTS = _words("site plot sample transect trap quadrat survey visit route replicate observation")
# Alone, these may also be a sample size, nitrogen or the size of an individual.
_DOUBTFUL_COUNTS = _words("n size")
_SPREADS = _words("sd se sem std stdev ci mean average")
_RANKS = _words("kingdom phylum class order family genus species binomial taxon")
_TAXONOMIC_CLASSES = _words(
    "aves mammalia reptilia amphibia actinopterygii actinopteri teleostei chondrichthyes "
    "elasmobranchii insecta arachnida malacostraca branchiopoda copepoda gastropoda bivalvia "
    "cephalopoda anthozoa magnoliopsida liliopsida pinopsida bird mammal reptile amphibian insect"
)
_LABELS = {
    "replicate": _words("replicate replicates replication rep reps repl replikat replica culture"),
    "treatment": _words("treatment treatments trt treat behandlung traitement tratamiento"),
    "stage": _words("stage stages lifestage stadium stade species taxon variable class instar"),
}
# These name a series in some files, and something that varies along one in others.
_POSSIBLE_LABELS = {
    "replicate": _words(
        "set series run trial experiment exp jar vial bottle flask cage tank dish container "
        "microcosm mesocosm chemostat colony cohort population pop line block batch site plot "
        "location lake pond island station transect kultur sample unit id "
        "enclosure pen arena chamber tube vessel aquarium"
    ),
    "treatment": _words("group condition dose diet regime strain genotype"),
    "stage": _words("type category age observable name"),
}
_SUMMARIES = _words("total totals sum summe mean means average avg median sd se stdev")
_BRACKETED = re.compile(r"[(\[][^)\]]*[)\]]")
_SHIFTED = re.compile(r"(?<![a-z])t\s*[-+−]\s*\d", re.IGNORECASE)


@functools.lru_cache(maxsize=4096)
def words(name: str) -> tuple[str, ...]:
    """The words and numbers of a name, without case or accents: "RepNo_2" is rep, no, 2."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|(?<=[a-z]{2})(?=[A-Z])", " ", plain)
    return tuple(re.findall(r"[^\W\d_]+|\d+", spaced.casefold()))


def _outside_brackets(name: str) -> tuple[str, ...]:
    return words(_BRACKETED.sub(" ", name)) or words(name)


def is_time(name: str) -> bool:
    """Whether `name` is that of a time column, as "Week no." is and "Eggs per day" is not."""
    found = set(_outside_brackets(name))
    return bool(found & _TIMES) and found <= _TIMES | _TIME_FILLER and not _is_census_count(found)


def _is_census_count(found: set[str]) -> bool:
    return "count" in found and found & _TIMES <= {"census", "t"}


def is_date(name: str) -> bool:
    return bool(_DATES.intersection(words(name)))


def time_unit(name: str) -> str | None:
    """The unit that a time column's name gives. One in brackets wins, and "day of year" is days."""
    for part in [*_BRACKETED.findall(name), name]:
        units = [unit for word in words(part) if (unit := (_UNITS | _SHORT_UNITS).get(word))]
        if units:
            return min(units, key=lambda unit: unit == "step")
    return None


def label_role(name: str) -> tuple[str, bool] | None:
    """The role of a column of labels, and whether its name leaves no doubt of it."""
    found = set(_outside_brackets(name)) - {"life"}
    found = found - _NUMBERING or found
    for role, certain in _LABELS.items():
        rest = found - certain - _POSSIBLE_LABELS["replicate"] - _POSSIBLE_LABELS[role]
        if found & certain and not rest:
            return role, True
    for role, possible in _POSSIBLE_LABELS.items():
        if found and found <= possible:
            return role, False
    return None


def is_extra(name: str) -> bool:
    """Whether `name` is that of a note, a covariate or something derived from the counts."""
    found = words(name)
    effort = len(own := meaning(name)) == 1 and own[0] in _EFFORTS and len(found) > 1
    return bool(_EXTRAS.intersection(found) or effort or _SHIFTED.search(name) or name == "T")


def is_index(name: str) -> bool:
    """Whether `name` is "Index" or "Abundance index": either of abundance, or of the rows."""
    return set(_outside_brackets(name)) - _COUNTS == {"index"}


def is_doubtful_count(name: str) -> bool:
    """Whether `name`, such as "n" or "Size", is as often something other than a count."""
    found = set(_outside_brackets(name)) - {"total"}
    return len(found) == 1 and found <= _DOUBTFUL_COUNTS


def is_sample_statistic(name: str) -> bool:
    """Whether `name` is that of a mean or its spread, beside which "n" is the sample size."""
    return bool(_SPREADS.intersection(words(name)))


def taxonomic_rank(name: str) -> str | None:
    """The rank that a column's name gives, such as "genus"."""
    found = [word for word in words(name) if word not in _NUMBERING]
    return found[0] if len(found) == 1 and found[0] in _RANKS else None


def is_taxonomic_class(entry: str) -> bool:
    return _singular(entry.casefold()) in map(_singular, _TAXONOMIC_CLASSES)


def is_summary(text: str) -> bool:
    """Whether `text` heads a row of totals or means."""
    found = set(words(text))
    return bool(found & _SUMMARIES) and found <= _SUMMARIES | {"grand", "overall", "all"}


@functools.lru_cache(maxsize=4096)
def meaning(name: str) -> tuple[str, ...]:
    """What a column counts, the same for "L" and "No. of larvae", and ("n",) for a bare count."""
    found = _outside_brackets(name)
    if all(word in _COUNT_FILLER for word in found) and _COUNTS.intersection(found):
        found = (*(word for word in words(name) if len(word) > 1 and word in _STAGES), "n")
    kept = [word for word in found if word not in _COUNT_FILLER] or found
    return tuple(_STAGES.get(word) or _singular(word) for word in kept)


def _singular(word: str) -> str:
    return word.removesuffix("s") if len(word) > 3 else word


def is_stage(name: str) -> bool:
    return len(found := meaning(name)) == 1 and found[0] in _STAGES


def is_count(name: str) -> bool:
    """Whether `name` shows by itself that its column holds counts."""
    return not is_extra(name) and (is_stage(name) or meaning(name) == ("n",))


def is_replicate_tag(found: tuple[str, ...]) -> bool:
    """Whether some words name one replicate, as "jar 3" does."""
    role = label_role(" ".join(found[:-1])) if len(found) > 1 else None
    return role is not None and role[0] == "replicate" and is_serial(found[-1])


def is_serial(word: str) -> bool:
    """Whether a word merely numbers or letters something."""
    return bool(re.fullmatch(r"[A-Za-z]|[A-Za-z]{0,3}[-_ ]?\d+", word))


def label_key(label: str) -> str:
    """What spellings of one label, such as "North" and "north.", have in common."""
    return unicodedata.normalize("NFKC", label).casefold().rstrip(".")


def natural_order(label: str) -> tuple:
    """A sort key that puts "jar 2" before "jar 10"."""
    parts = re.split(r"(\d{1,18})", label.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], label
