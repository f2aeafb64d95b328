"""Built-in linear models, beyond the race: their memory, their growth, and small fits."""
