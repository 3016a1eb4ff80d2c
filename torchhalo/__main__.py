from torchhalo.cli import main

main()
