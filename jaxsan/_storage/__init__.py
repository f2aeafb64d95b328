"""Opens what earlier releases saved. Nothing else knows of their formats."""
