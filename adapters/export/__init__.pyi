from .limits import Limits as Limits
from .playlist import Playlist as Playlist
