import numpy as np
class Medium:
    def __init__(self, model, dimension):
        self.E = np.array(model.field or np.zeros(dimension))
    def field_at(self, x):
        return np.broadcast_to(self.E, x.shape)
