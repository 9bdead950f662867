from postcard_core.toolkit import write_atomic as write_atomic
