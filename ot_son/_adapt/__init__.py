"""From features and labels to problems, and from plans to mappings."""
