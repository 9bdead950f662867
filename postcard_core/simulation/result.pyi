from postcard_core import Simulation as Simulation
