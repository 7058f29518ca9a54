"""From a plan to moved samples and labels."""
