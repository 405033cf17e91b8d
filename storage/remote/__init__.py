"""A store's copy in S3-compatible storage, which several recorders may share. It needs the `s3` extra."""
