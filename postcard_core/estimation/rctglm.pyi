from postcard_core import rctglm as rctglm
