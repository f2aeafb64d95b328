"""What everything else shares: checks of input, statuses, and the base class of pytrees."""
