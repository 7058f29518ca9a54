"""Transport between source classes and target samples. docs/class-transport.md has the method."""
