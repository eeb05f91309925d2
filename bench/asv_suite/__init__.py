"""The asv suite. asv imports every module here from the working tree, whichever commit it times."""
