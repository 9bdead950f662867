from postcard_files import write_atomic as write_atomic
