"""The paper's methods, iterate for iterate. Start with san.py."""
