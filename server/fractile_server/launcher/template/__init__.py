"""`fractile run --template`: for a solver that only reads an input deck and writes files."""
