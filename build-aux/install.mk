# What is installed and distributed besides the programs.
