from postcard_core import PooledAnalysis as PooledAnalysis
from postcard_core import pool as pool
