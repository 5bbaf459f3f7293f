"""What the user draws on the gels: landmarks, crops, paint and markers."""
