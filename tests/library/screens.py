"""Rendered pictures of text, each with words and a number of its own."""

import random

from PIL import Image, ImageDraw, ImageFont

SIZES = ((1170, 2532), (1920, 1080), (750, 1334), (1280, 800), (800, 600), (2560, 1440))
THEMES = (("white", "black"), ("#1c1c1e", "#e5e5ea"), ("#f4ecd8", "#5b4636"), ("#075e54", "white"))
_FILLER = "please see your message from today about the order and call us when ready".split()  # noqa: SIM905


def written(lines, size=(400, 120), height=22, theme=THEMES[0]):
    image, font = Image.new("RGB", size, theme[0]), ImageFont.load_default(height)
    ImageDraw.Draw(image).text((height, height), "\n".join(lines), theme[1], font, spacing=height)
    return image


def screenshot(seed):
    """Return a screen of 1 to 12 lines below a coloured bar, and the name and number in it."""
    chance = random.Random(seed)
    name = "".join(chance.choice("bdfgkmnprstvz") + chance.choice("aeiou") for _ in range(4))
    number = str(chance.randrange(10**5, 10**6))
    lines = [" ".join(chance.sample(_FILLER, 5)) for _ in range(chance.choice((0, 1, 4, 11)))]
    lines.insert(chance.randint(0, len(lines)), f"{name.title()} booking {number}")
    size = chance.choice(SIZES)
    height = round(min(size) / chance.uniform(28, 55))
    image = written(["", *lines], size, height, chance.choice(THEMES))
    ImageDraw.Draw(image).rectangle((0, 0, size[0], 2 * height), "#3b6ea5")
    return image, [name, number]
