"""The program, its passes, and the engines that run it."""
