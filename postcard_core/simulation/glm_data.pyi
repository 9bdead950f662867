from postcard_core import glm_data as glm_data
