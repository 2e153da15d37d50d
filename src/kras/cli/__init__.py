"""Arguments and printing. The library is imported only once a command runs."""
