"""The way to a verdict. Start at `routes`, which lists the steps of each method in order."""
