from popjax.cli.main import main

main()
