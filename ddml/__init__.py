from ddml.data.histories import Histories
from ddml.data.reading.read import read
from ddml.errors import *
from ddml.models.cjs import CJS
from ddml.models.popan import POPAN
from ddml.models.pradel import Pradel
