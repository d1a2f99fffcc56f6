from switchopt.cli import main

main()
