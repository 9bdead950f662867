from postcard_core.interfaces.contrast import contrast as contrast
