"""Sifting: solve on a few columns, price all of them, and repeat."""
