"""Records of draws, and their verification."""
