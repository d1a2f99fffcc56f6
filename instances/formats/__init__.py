"""One module or folder for each format. `switchopt.instances.loading` lists them."""
