"""The recorder: collectors, the pipeline from journal to lake, and the command line."""
