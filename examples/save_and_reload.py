"""Patch a classifier while it loads, save it, and load it again with no calibration."""

import tempfile

import torch
from transformers import AutoModelForSequenceClassification, AutoTokenizer

import torchapprox as ta  # the import is what lets transformers read the saved folder

NAME = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"

model = AutoModelForSequenceClassification.from_pretrained(NAME, quantization_config=ta.ApproxConfig())
review = AutoTokenizer.from_pretrained(NAME)("A small film with a large heart.", return_tensors="pt")

with tempfile.TemporaryDirectory() as folder, torch.no_grad():
    model.save_pretrained(folder)
    reloaded = AutoModelForSequenceClassification.from_pretrained(folder)

    logits = reloaded(**review).logits
    print("Label:", reloaded.config.id2label[int(logits.argmax())])
    print("Identical logits:", torch.equal(logits, model(**review).logits))
    print("Layers replaced:", len(ta.report(reloaded).replaced))
