"""The journal and the lake on disk. docs/storage.md describes both formats."""
