"""The engine: it minimises any function that can give it a `local_model`.

Read it from `epoch`, which calls `descent`. That has the model build a `metric`, and takes steps
that are made of `secants`, `newton`, `search` and `stop`, and with kinks of `proximal` and `faces`.
`plan` holds every choice that goes by size. docs/adaptive-san.md is the guide.

The anchor is SVRG's (Johnson and Zhang), the renewed slopes are SAGA's (Defazio, Bach and
Lacoste-Julien), and the implicit row step is Point-SAGA's (Defazio). That is also a step of dual
coordinate ascent (Shalev-Shwartz and Zhang) within a proximal-point loop, as in Catalyst (Lin,
Mairal and Harchaoui). The mean of iterates is Polyak–Ruppert averaging. The secants are L-BFGS (Liu
and Nocedal) in the compact form of Byrd, Nocedal and Schnabel. A sketch is a Nyström approximation
(Frangella, Tropp and Udell, "Randomized Nyström Preconditioning").
"""
