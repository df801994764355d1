"""Result and design files, and the fingerprint that ties one to its problem."""
