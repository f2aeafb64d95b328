"""The engine: it minimises any function that can give it a `local_model`.

Start at `epoch`. Its four parts are `san_steps`, a `metric`, a `descent` and the `convergence`
test. A step of the descent is one of the `directions`, or a `proximal` step if f is not smooth, and
then a `line_search`. Where H is indefinite, `bfgs` puts a learned `inverse` in the metric's place.
`plan` picks the method for a problem. docs/adaptive-san.md is the guide.

The anchor is SVRG's (Johnson and Zhang), the renewed slopes are SAGA's (Defazio, Bach and
Lacoste-Julien), and the implicit row step is Point-SAGA's (Defazio). That is also a step of dual
coordinate ascent (Shalev-Shwartz and Zhang) within a proximal-point loop, as in Catalyst (Lin,
Mairal and Harchaoui). The mean of iterates is Polyak–Ruppert averaging. The secants are L-BFGS (Liu
and Nocedal) in the compact form of Byrd, Nocedal and Schnabel. A sketch is a Nyström approximation
(Frangella, Tropp and Udell, "Randomized Nyström Preconditioning").
"""
