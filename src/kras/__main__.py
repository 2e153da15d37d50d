from kras.cli.main import main

main()
