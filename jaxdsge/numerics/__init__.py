"""Mathematics shared by every stage. Nothing here knows about models."""
