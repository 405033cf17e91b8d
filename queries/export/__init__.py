"""A UTC day of the store as a folder of files for analysts. `writer.export_day` is where to start reading."""
