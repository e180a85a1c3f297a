"""Fine-tune a pretrained transformer with coded gradients. It needs `pip install transformers`."""

import torch
from transformers import AutoModelForSequenceClassification, AutoTokenizer

import uep_torch as uep

NAME = "sentence-transformers/all-MiniLM-L6-v2"
SUBJECTS = ("The film", "Our dinner", "This laptop", "The hotel")
VERDICTS = {"wonderful": 1, "a delight": 1, "worth it": 1, "dreadful": 0, "a letdown": 0, "a waste": 0}
CONFIGS = {
    "nn.Linear": None,
    "nothing lost": uep.UEPConfig(scheme="uncoded", tmax=float("inf")),
    "ew": uep.UEPConfig(scheme="ew", tmax=2),
    "weighted, rescaled": uep.UEPConfig(scheme="weighted", rescale=True, tmax=2),
}


def losses(config: uep.UEPConfig | None, steps: int = 20) -> list[float]:
    torch.manual_seed(0)
    no_dropout = {"hidden_dropout_prob": 0.0, "attention_probs_dropout_prob": 0.0}  # so that runs compare
    model = AutoModelForSequenceClassification.from_pretrained(
        NAME, num_labels=2, use_safetensors=True, **no_dropout
    )
    optimizer = torch.optim.AdamW(model.train().parameters(), lr=1e-4)
    if config:
        uep.convert(model, config)  # the only line that differs from plain fine-tuning
    texts = [f"{subject} was {verdict}." for subject in SUBJECTS for verdict in VERDICTS]
    batch = AutoTokenizer.from_pretrained(NAME)(texts, padding=True, return_tensors="pt")
    labels, found = torch.tensor([*VERDICTS.values()] * len(SUBJECTS)), []
    for _ in range(steps):
        optimizer.zero_grad()
        loss = model(**batch, labels=labels).loss
        loss.backward()
        optimizer.step()
        found.append(loss.item())
    return found


if __name__ == "__main__":
    for name, config in CONFIGS.items():
        first, *_, last = losses(config)
        print(f"{name:<20} loss {first:.6f} -> {last:.6f}")
