"""Gates as torch modules. Each describes one gate; the compiler batches them."""
