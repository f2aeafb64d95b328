"""Opens what earlier releases saved."""
