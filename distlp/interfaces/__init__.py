"""distlp from other packages: one module for each, which alone imports that package."""
