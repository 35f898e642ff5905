"""Design studies: fitting responses to runs, and what is then asked of them."""
