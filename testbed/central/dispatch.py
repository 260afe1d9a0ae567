def run_central(study, progress):  # type: ignore[no-untyped-def]
    raise NotImplementedError
