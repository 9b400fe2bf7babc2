"""The scripts behind every published table and picture. Run each as a module, from the repository's root."""
