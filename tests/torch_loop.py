"""The plain training loop, with large and decaying steps, for devices on which every epoch is slow."""

import torch

import qec_torch


def descend(device, policy, *, epochs, candidates, shots, lr):
    loss = qec_torch.MaskedLoss(device.factor_graph)
    optimizer = torch.optim.Adam([policy.shift, *loss.parameters()], lr=lr, betas=(0.5, 0.99))
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)
    with qec_torch.holding(device, policy):
        for _ in range(epochs):
            batch = policy.sample(candidates)
            optimizer.zero_grad()
            loss(policy, batch, device.run(batch, shots)).backward()
            optimizer.step()
            decay.step()
