"""Speech with a known transcript, spoken by espeak-ng, and the word error rate of a transcription."""

import re
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path

WHISPER = "openai/whisper-base"

# They have no numbers or abbreviations, which a correct transcription could spell in several ways.
SENTENCES = (
    "The train leaves the station early in the morning.",
    "Please close the window before the rain begins.",
    "My sister bought a basket of apples at the market.",
    "The children were playing football behind the school.",
    "We walked along the river until the sun went down.",
    "A small dog was sleeping under the kitchen table.",
    "The doctor told him to rest and drink more water.",
    "She opened the letter and read it very slowly.",
    "The library is closed on public holidays.",
    "They are building a new bridge across the valley.",
    "I would like a cup of coffee with a little milk.",
    "The teacher wrote a difficult question on the board.",
    "Heavy snow covered the mountains during the night.",
    "He forgot his keys and had to wait outside.",
    "The museum has a large collection of ancient maps.",
    "Our computer stopped working in the middle of the meeting.",
    "Farmers depend on good weather for the harvest.",
    "Could you tell me the way to the nearest hospital?",
    "The orchestra played beautiful music all evening.",
    "Everyone was surprised by the end of the story.",
)


def speak(text: str, path: Path) -> Path:
    """Write `text`, spoken in American English, as a WAV file."""
    if shutil.which("espeak-ng") is None:
        raise ValueError("espeak-ng is not installed: on Debian, run apt-get install espeak-ng")
    command = ["espeak-ng", "-v", "en-us", "-s", "150", "-w", str(path), "--stdin"]
    subprocess.run(command, input=text, text=True, check=True)
    return path


def words(text: str) -> list[str]:
    """The words in lower case, without punctuation."""
    return re.findall(r"\w+(?:'\w+)*", text.lower())


def word_errors(heard: Sequence[str], spoken: Sequence[str]) -> int:
    """The edit distance: the fewest words to substitute, insert or delete to turn one into the other."""
    distances = list(range(len(spoken) + 1))  # from the words heard so far to each prefix of those spoken
    for count, word in enumerate(heard, start=1):
        previous, distances = distances, [count]
        for place, true_word in enumerate(spoken):
            distances.append(
                min(previous[place] + (word != true_word), previous[place + 1] + 1, distances[-1] + 1)
            )
    return distances[-1]
