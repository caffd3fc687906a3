"""Links, paths and combinations as symbols. Nothing here touches an array."""
