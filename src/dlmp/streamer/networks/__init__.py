"""Known networks from files: their readers, one clearing on them, and their use with meters."""
