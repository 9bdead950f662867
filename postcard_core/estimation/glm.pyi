from postcard_core.toolkit import fit_glm as fit_glm
