"""The methods that the paper compares SAN with."""
