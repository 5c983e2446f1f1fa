"""Many variants of one study."""
