"""From files to problems and back: `load`, `save`, problem files and their schema."""
