"""A record of every model, with the transfer functions of its block diagram, linearised by hand.

A sample states its fields in PSS/E's order, and flags as whole numbers. Its oracle takes these
fields and the responses of `Bench.signals`, and yields pairs that must be equal.
"""

from types import SimpleNamespace
from typing import NamedTuple

import numpy as np


class Sample(NamedTuple):
    model: str
    fields: dict
    beside: list  # the unit's other records
    oracle: object

    def records(self, **changes):
        return [*self.beside, (self.model, list((self.fields | changes).values()))]

    def pairs(self, signals):
        return self.oracle(SimpleNamespace(**self.fields), signals) if self.oracle else ()


SAMPLES = []


def fields(text):
    def value(word):
        return word if word.isalpha() else float(word) if "." in word else int(word)

    return {name: value(word) for name, word in (each.split("=") for each in text.split())}


def sample(models, text, beside=(), also=()):
    """Register a record, and again with each of the changes in ``also``."""

    def register(oracle):
        for model in models.split():
            for changes in ("", *also):
                SAMPLES.append(Sample(model, fields(text) | fields(changes), list(beside), oracle))
        return oracle

    return register


def plain(model, text):
    return model, list(fields(text).values())


def lag(x, T):
    return 1 / (1 + T * x.s)


def lead(x, T1, T2):
    return (1 + T1 * x.s) / (1 + T2 * x.s)


def differential(function, *signals):
    """Return the response of a real function of signals, given as (steady value, response)."""
    steady, responses = np.real([each[0] for each in signals]), [each[1] for each in signals]
    steps = 1e-6 * np.eye(len(signals))
    return (
        np.dot([function(*(steady + h)) - function(*(steady - h)) for h in steps], responses) / 2e-6
    )


def terminal(x):
    return (x.V0, x.V), (x.P0, x.P), (x.Q0, x.Q)


def frequency(x, theta):
    return x.s * theta / x.omega * lag(x, 0.04)


# Machines, against their equivalent circuits. Published eigenvalues check the saturation.

ROUND = "Td1=7. Td2=.04 Tq1=.6 Tq2=.06 H=4. D=1. Xd=1.8 Xq=1.7 Xd1=.3 Xq1=.5 Xd2=.22 Xl=.15"
SALIENT = "Td1=7. Td2=.04 Tq2=.06 H=4. D=1. Xd=1.1 Xq=.7 Xd1=.3 Xd2=.22 Xl=.15"
SATURATED = " S10=.1 S12=.4"
MACHINE = plain("GENROU", ROUND + SATURATED)


def operational(x, p, X, *windings):
    """Return X(s) of an axis, from each winding's reactance and open-circuit time constant."""
    admittance, outer = 1 / (X - p.Xl), X - p.Xl
    for inner, T in windings:
        leakage = 1 / (1 / (inner - p.Xl) - 1 / outer)
        admittance += 1 / (leakage + (leakage + outer) / (T * x.s))
        outer = inner - p.Xl
    return p.Xl + 1 / admittance


def rotor(p, x, Xd, Xq):
    axes = (x.V0, x.V), (x.angle0 - x.theta0, x.angle - x.theta)
    yield differential(lambda V, a: V * np.cos(a), *axes), -Xd * x.Id
    yield differential(lambda V, a: V * np.sin(a), *axes), Xq * x.Iq
    yield (2 * p.H * x.s + p.D) * x.speed, -x.P
    yield x.s * x.angle, x.omega * x.speed
    # On the unit's base, the bus's balance holds with the line's 0.15 and the injection of 1.
    line = (x.V0, x.V), (x.V20, x.V2), (x.theta0 - x.theta20, x.theta - x.theta2)
    yield x.P + 1, differential(lambda V, V2, a: V * V2 * np.sin(a) / 0.15, *line)


@sample("GENCLS", "H=4. D=1.")
def gencls(p, x):
    return rotor(p, x, 0.25, 0.25)


@sample("GENROU GENROE", ROUND + " S10=0. S12=0.")
@sample("GENTPJ1", ROUND.replace("Xl=", "Xq2=.25 Xl=") + " S10=0. S12=0.")
def round_rotor(p, x):
    Xd = operational(x, p, p.Xd, (p.Xd1, p.Td1), (p.Xd2, p.Td2))
    return rotor(p, x, Xd, operational(x, p, p.Xq, (p.Xq1, p.Tq1), (p.Xd2, p.Tq2)))


@sample("GENSAL GENSAE", SALIENT + " S10=0. S12=0.")
def salient_poles(p, x):
    Xd = operational(x, p, p.Xd, (p.Xd1, p.Td1), (p.Xd2, p.Td2))
    return rotor(p, x, Xd, operational(x, p, p.Xq, (p.Xd2, p.Tq2)))


sample("GENROU GENROE", ROUND + SATURATED)(None)
sample("GENTPJ1", ROUND.replace("Xl=", "Xq2=.25 Xl=") + SATURATED)(None)
sample("GENSAL GENSAE", SALIENT + SATURATED)(None)

# Exciters, each under a stabiliser. The error is that of the voltage, plus the stabiliser's signal.

SIMPLE = "TA_TB=.3 TB=8. K=120. TE=.06 EMIN=-6. EMAX=6."
STAB1 = "K_T=8. T=1.5 T1_T3=4. T3=.05 T2_T4=3. T4=.04 HLIM=.1"
EXCITED = [MACHINE, plain("SEXS", SIMPLE)]
STABILISED = [MACHINE, plain("STAB1", STAB1)]
CURVE = " E1=1.8 SE1=.1 E2=3.2 SE2=.4"


def exciter(models, text, also=()):
    return sample(models, text, STABILISED, also)


def error(p, x):
    return x.Vs - lag(x, p.TR) * x.V


def saturation(p, E):
    """Return ``E S(E)``, whose root is linear in E."""
    return np.polyval(np.polyfit([p.E1, p.E2], np.sqrt([p.E1 * p.SE1, p.E2 * p.SE2]), 1), E) ** 2


def regulation(VE, drop):
    IN = drop / VE
    if IN <= 0.433:
        return VE * (1 - 0.577 * IN)
    return VE * (np.sqrt(0.75 - IN**2) if IN <= 0.75 else 1.732 * (1 - IN))


def source(p, x, XL=0, degrees=0):
    """Return the steady supply of a compound-fed bridge, and its response."""

    def VB(V, P, Q, Ifd):
        KP = p.KP * np.exp(1j * np.radians(degrees))
        return regulation(abs(KP * V + 1j * (p.KI + KP * XL) * (P - 1j * Q) / V), p.KC * Ifd)

    return VB(x.V0, x.P0, x.Q0, x.Ifd0), differential(VB, *terminal(x), (x.Ifd0, x.Ifd))


@exciter("SEXS", SIMPLE)
@exciter("SCRX", SIMPLE + " CSWITCH=1 RC_RFD=10.", ["CSWITCH=0"])
def sexs(p, x):
    regulated = p.K * lead(x, p.TA_TB * p.TB, p.TB) * lag(x, p.TE) * (x.Vs - x.V)
    bus_fed = getattr(p, "CSWITCH", 1) == 0
    yield x.Efd, x.V0 * regulated + x.Efd0 / x.V0 * x.V if bus_fed else regulated


@sample("IEEEVC", "RC=.02 XC=.06", EXCITED)
@sample("COMP", "XE=.06", EXCITED)
def compensator(p, x):
    Z = -1j * p.XE if hasattr(p, "XE") else p.RC + 1j * p.XC
    sensed = differential(lambda V, P, Q: abs(V + Z * (P - 1j * Q) / V), *terminal(x))
    yield x.Efd, -120 * lead(x, 2.4, 8) * lag(x, 0.06) * sensed


STATIC = "TR=.02 VIMAX=1. VIMIN=-1. TC=1. TB=5. KA=150. TA=.03 VRMAX=7. VRMIN=0. KC=.1"


@exciter("EXST1", STATIC + " KF=.02 TF=1.2")
@exciter("EXAC4 ESAC4A", STATIC)
def exst1(p, x):
    feedback = p.KF * x.s * lag(x, p.TF) * x.Efd if hasattr(p, "KF") else 0
    yield x.Efd, p.KA * lag(x, p.TA) * lead(x, p.TC, p.TB) * (error(p, x) - feedback)


@exciter(
    "ESST1A",
    "UEL=1 VOS=1 TR=.02 VIMAX=1. VIMIN=-1. TC=1. TB=5. TC1=.2 TB1=.1 KA=150. TA=.03 VAMAX=9. "
    "VAMIN=-9. VRMAX=8. VRMIN=-7. KC=.1 KF=.02 TF=1.2 KLR=4.5 ILR=4.4",
    ["VOS=2", "ILR=1.5"],
)
def esst1a(p, x):
    gain = p.KA * lag(x, p.TA) * lead(x, p.TC, p.TB) * lead(x, p.TC1, p.TB1)
    regulated = -gain * (lag(x, p.TR) * x.V + p.KF * x.s * lag(x, p.TF) * x.Efd)
    yield x.Efd, regulated + (gain if p.VOS == 1 else 1) * x.Vs - (x.Ifd0 > p.ILR) * p.KLR * x.Ifd


@exciter(
    "ESST3A",
    "TR=.02 VIMAX=.3 VIMIN=-.3 KM=8. TC=1. TB=5. KA=50. TA=.01 VRMAX=99. VRMIN=-99. KG=1. KP=3.7 "
    "KI=.4 VBMAX=9. KC=.05 XL=.1 VGMAX=6. THETAP=20. TM=.4 VMMAX=99. VMMIN=0.",
    ["VBMAX=3.", "VGMAX=1."],
)
def esst3a(p, x):
    VB0, VB = source(p, x, p.XL, p.THETAP)
    VB0, VB = (VB0, VB) if VB0 < p.VBMAX else (p.VBMAX, 0)
    VR = p.KA * lag(x, p.TA) * lead(x, p.TC, p.TB) * error(p, x)
    VG = p.KG * x.Efd * (p.KG * x.Efd0 < p.VGMAX)
    yield x.Efd, VB0 * p.KM * lag(x, p.TM) * (VR - VG) + x.Efd0 / VB0 * VB


@exciter(
    "ESST4B",
    "TR=.02 KPR=4. KIR=3. VRMAX=2. VRMIN=-1. TA=.03 KPM=1.2 KIM=.5 VMMAX=1. VMMIN=-1. KG=.1 KP=6. "
    "KI=1.5 VBMAX=12. KC=.1 XL=.1 THETAP=10.",
    ["KIM=0. KG=0. TR=0. TA=0.", "KIR=0."],
)
def esst4b(p, x):
    VB0, VB = source(p, x, p.XL, p.THETAP)
    VR = (p.KPR + p.KIR / x.s) * lag(x, p.TA) * error(p, x)
    yield x.Efd, VB0 * (p.KPM + p.KIM / x.s) * (VR - p.KG * x.Efd) + x.Efd0 / VB0 * VB


@exciter(
    "ST6B",
    "OEL=0 TR=.012 KPA=18. KIA=45. KDA=1. TDA=.05 VAMAX=4.8 VAMIN=-3.9 KFF=.8 KM=1.1 KCL=1.06 "
    "KLR=17. ILR=4.2 VRMAX=4.8 VRMIN=-3.9 KG=.9 TG=.02",
)
def st6b(p, x):
    VA = (p.KPA + p.KIA / x.s + p.KDA * x.s * lag(x, p.TDA)) * error(p, x)
    VR = (p.KFF + p.KM) * VA - p.KM * p.KG * lag(x, p.TG) * x.Efd
    yield x.Efd, x.V0 * VR + x.Efd0 / x.V0 * x.V


@exciter(
    "EXPIC1",
    "TR=.02 KA=3.5 TA1=1. VR1=1. VR2=-1. TA2=.02 TA3=.2 TA4=.1 VRMAX=1. VRMIN=-1. KF=.05 TF1=1. "
    f"TF2=.2 EFDMAX=8. EFDMIN=0. KE=.9 TE=.3 {CURVE} KP=6. KI=.5 KC=.08",
    ["TE=0."],
)
def expic1(p, x):
    VB0, VB = source(p, x)
    gain = p.KA * (p.TA1 + 1 / x.s) * lead(x, p.TA3, p.TA2) * lag(x, p.TA4)
    VR = gain * error(p, x) / (1 + gain * p.KF * x.s * lag(x, p.TF1) * lag(x, p.TF2))
    E0, steady = x.Efd, x.Efd0
    if p.TE:
        E0, steady = field(p, x, x.Efd0, x.Efd), p.KE * x.Efd0 + saturation(p, x.Efd0)
    yield E0, VB0 * VR + steady / VB0 * VB


@exciter(
    "IEEET3",
    "TR=.02 KA=50. TA=.06 VRMAX=9. VRMIN=-9. TE=.5 KF=.08 TF=1.2 KP=2. KI=.5 VBMAX=9. KE=.9",
)
def ieeet3(p, x):
    def VB(V, P, Q, Ifd):
        return np.sqrt(abs(p.KP * V + 1j * p.KI * (P - 1j * Q) / V) ** 2 - (0.78 * Ifd) ** 2)

    VR = p.KA * lag(x, p.TA) * (error(p, x) - p.KF * x.s * lag(x, p.TF) * x.Efd)
    yield (p.KE + p.TE * x.s) * x.Efd, VR + differential(VB, *terminal(x), (x.Ifd0, x.Ifd))


def field(p, x, VE0, VE):
    """Return the VR that moves an exciter's voltage by VE."""
    KE = p.KE or -saturation(p, VE0) / VE0
    return (KE + p.TE * x.s) * VE + differential(lambda E: saturation(p, E), (VE0, VE))


DC = (
    "TR=.02 KA=40. TA=.05 TB=.2 TC=.5 VRMAX=7. VRMIN=-7. KE=1. TE=.6 KF=.07 TF1=1. SWITCH=0" + CURVE
)


@exciter("ESDC1A ESDC2A IEEEX1", DC, ["KE=0.", "VRMAX=0."])
def dc1a(p, x, Efd=None):
    Efd = x.Efd if Efd is None else Efd
    feedback = p.KF * x.s * lag(x, p.TF1) * Efd
    yield (
        field(p, x, x.Efd0, Efd),
        p.KA * lag(x, p.TA) * lead(x, p.TC, p.TB) * (error(p, x) - feedback),
    )


@exciter("EXDC2", DC)
def exdc2(p, x):
    return dc1a(p, x, x.Efd - x.Efd0 * x.speed)


@exciter(
    "IEEET1", f"TR=.02 KA=40. TA=.05 VRMAX=7. VRMIN=-7. KE=-.05 TE=.6 KF=.07 TF=1. SWITCH=0 {CURVE}"
)
@exciter(
    "IEEET2", f"TR=.02 KA=40. TA=.05 VRMAX=7. VRMIN=-7. KE=1. TE=.6 KF=.07 TF1=1. TF2=.4 {CURVE}"
)
def ieeet1(p, x):
    VR = field(p, x, x.Efd0, x.Efd)
    fed_back = lag(x, p.TF) * x.Efd if hasattr(p, "TF") else lag(x, p.TF1) * lag(x, p.TF2) * VR
    yield VR, p.KA * lag(x, p.TA) * (error(p, x) - p.KF * x.s * fed_back)


def pid(p, x):
    return p.KP + p.KI / x.s + p.KD * x.s * lag(x, p.TD)


PID = "TR=.02 KP=80. KI=20. KD=10. TD=.1"


@exciter(
    "DC4B",
    f"OEL=1 UEL=1 {PID} VRMAX=9. VRMIN=-9. KA=1.2 TA=.02 KE=1. TE=.8 KF=.03 TF=1. VEMIN=0. {CURVE}",
)
def dc4b(p, x):
    order = pid(p, x) * (error(p, x) - p.KF * x.s * lag(x, p.TF) * x.Efd)
    steady = p.KE * x.Efd0 + saturation(p, x.Efd0)
    yield field(p, x, x.Efd0, x.Efd), lag(x, p.TA) * (p.KA * x.V0 * order + steady / x.V0 * x.V)


def alternator(p, x, KC, KD):
    """Return the responses of the regulator's output and of the exciter's field current."""
    grid = np.linspace(1.001 * KC * x.Ifd0 + 0.1, 20, 4000)
    VE0 = np.interp(x.Efd0, [regulation(E, KC * x.Ifd0) for E in grid], grid)
    by_VE, by_Ifd = (
        differential(lambda E, I: regulation(E, KC * I), (VE0, a), (x.Ifd0, 1 - a)) for a in (1, 0)
    )
    VE = (x.Efd - by_Ifd * x.Ifd) / by_VE
    VR = field(p, x, VE0, VE) + KD * x.Ifd
    return VR, VR - p.TE * x.s * VE


AC = "TR=.02 TB=.7 TC=2. KA=400. TA=.03"
BRUSHLESS = "KF=.03 TF=1.2 KC=.2 KD=.4 KE=.9"


@exciter("EXAC1", f"{AC} VRMAX=30. VRMIN=-9. TE=.8 {BRUSHLESS} {CURVE}", ["KC=.9", "KC=1.9"])
@exciter("ESAC1A", f"{AC} VAMAX=15. VAMIN=-15. TE=.8 {BRUSHLESS} {CURVE} VRMAX=9. VRMIN=-9.")
@exciter(
    "EXAC2",
    f"{AC} VAMAX=15. VAMIN=-15. KB=20. VRMAX=99. VRMIN=-99. TE=.8 KL=4. KH=.9 {BRUSHLESS} VLR=14. "
    + CURVE,
)
def ac1(p, x):
    VR, VFE = alternator(p, x, p.KC, p.KD)
    VA = p.KA * lag(x, p.TA) * lead(x, p.TC, p.TB) * (error(p, x) - p.KF * x.s * lag(x, p.TF) * VFE)
    yield VR, p.KB * (VA - p.KH * VFE) if hasattr(p, "KB") else VA


@exciter(
    "ESAC6A",
    "TR=.02 KA=500. TA=15. TK=3. TB=.2 TC=.9 VAMAX=75. VAMIN=-75. VRMAX=44. VRMIN=-36. TE=1. "
    f"VFELIM=19. KH=5. VHMAX=75. TH=.08 TJ=.02 KC=.2 KD=.4 KE=.9 {CURVE}",
    ["VFELIM=2."],
)
def ac6a(p, x):
    VR, VFE = alternator(p, x, p.KC, p.KD)
    VA = p.KA * lead(x, p.TK, p.TA) * lead(x, p.TC, p.TB) * error(p, x)
    yield VR, VA - (p.VFELIM < 3) * p.KH * lead(x, p.TJ, p.TH) * VFE


@exciter(
    "AC8B",
    f"{PID} VPIDMAX=99. VPIDMIN=-99. KA=1.5 TA=.03 VRMAX=35. VRMIN=0. KC=.3 KDE=.6 KE=.9 TE=1.2 "
    f"VFEMAX=9. VEMIN=0. {CURVE}",
)
@exciter("ESAC8B", f"{PID} KA=1.5 TA=.03 VRMAX=35. VRMIN=0. TE=1.2 KE=.9 {CURVE}")
def ac8b(p, x):
    VR, _ = alternator(p, x, getattr(p, "KC", 0), getattr(p, "KDE", 0))
    yield VR, p.KA * lag(x, p.TA) * pid(p, x) * error(p, x)


# Stabilisers, on a unit with a governor.

STEAM = "R=.05 T1=.5 VMAX=1. VMIN=0. T2=2. T3=7. Dt=.3"
GOVERNED = [*EXCITED, plain("TGOV1", STEAM)]


def measured(x, code, bus):
    V, theta = (x.V2, x.theta2) if bus == "next" else (x.V, x.theta)
    return [0, x.speed, frequency(x, theta), x.P, x.Pm - x.P, V, x.s * lag(x, 1e-3) * V][code]


@sample(
    "IEEEST",
    "ICS=1 IB=0 A1=.03 A2=.001 A3=.02 A4=.0004 A5=.01 A6=.002 T1=.2 T2=.05 T3=.3 T4=.06 T5=5. "
    "T6=4. KS=3. LSMAX=.1 LSMIN=-.1 VCU=1.2 VCL=.8",
    GOVERNED,
    [*(f"ICS={k}" for k in range(2, 7)), "ICS=2 IB=next", "A2=0. A4=0. A3=0. A6=0. T3=0. T4=0."],
)
def ieeest(p, x):
    s = x.s
    notch = (
        (1 + p.A5 * s + p.A6 * s**2) / (1 + p.A1 * s + p.A2 * s**2) / (1 + p.A3 * s + p.A4 * s**2)
    )
    gain = p.KS * p.T5 * s * lag(x, p.T6) * lead(x, p.T1, p.T2) * lead(x, p.T3, p.T4)
    yield x.Vs, gain * notch * measured(x, p.ICS, p.IB)


@sample(
    "ST2CUT IEE2ST",
    "ICS1=1 IB1=0 ICS2=3 IB2=0 K1=5. K2=-.2 T1=.02 T2=.03 T3=5. T4=4. T5=.2 T6=.05 T7=.3 T8=.06 "
    "T9=.1 T10=.15 LSMAX=.1 LSMIN=-.1 VCU=0. VCL=0.",
    GOVERNED,
    ["ICS1=2 IB1=next ICS2=5 IB2=next"],
)
def st2cut(p, x):
    first, second = measured(x, p.ICS1, p.IB1), measured(x, p.ICS2, p.IB2)
    leads = lead(x, p.T5, p.T6) * lead(x, p.T7, p.T8) * lead(x, p.T9, p.T10)
    total = p.K1 * lag(x, p.T1) * first + p.K2 * lag(x, p.T2) * second
    yield x.Vs, p.T3 * x.s * lag(x, p.T4) * leads * total


PSS2 = (
    "ICS1=1 IB1=0 ICS2=3 IB2=0 M=5 N=1 Tw1=2. Tw2=3. T6=.02 Tw3=2.5 Tw4=4. T7=2. KS2=.25 KS3=1. "
    "T8=.5 T9=.1 KS1=10. T1=.2 T2=.03 T3=.25 T4=.04"
)


@sample(
    "PSS2A",
    PSS2 + " VSTMAX=.1 VSTMIN=-.1",
    GOVERNED,
    ["M=2 N=4 Tw4=0. T6=0. ICS1=2 IB1=next ICS2=5 IB2=next"],
)
@sample(
    "PSS2B",
    PSS2 + " T10=.1 T11=.05 VS1MAX=.1 VS1MIN=-.1 VS2MAX=1. VS2MIN=-1. VSTMAX=.1 VSTMIN=-.1",
    GOVERNED,
    ["M=2 N=4 ICS1=2 IB1=next ICS2=5 IB2=next"],
)
def pss2(p, x):
    def washout(T):
        return T * x.s * lag(x, T) if T else 1

    speed = washout(p.Tw1) * washout(p.Tw2) * lag(x, p.T6) * measured(x, p.ICS1, p.IB1)
    power = washout(p.Tw3) * washout(p.Tw4) * p.KS2 * lag(x, p.T7) * measured(x, p.ICS2, p.IB2)
    ramp = ((1 + p.T8 * x.s) * lag(x, p.T9) ** p.M) ** p.N
    leads = (
        lead(x, p.T1, p.T2)
        * lead(x, p.T3, p.T4)
        * (lead(x, p.T10, p.T11) if "T10" in vars(p) else 1)
    )
    yield x.Vs, p.KS1 * leads * (ramp * (speed + p.KS3 * power) - power)


@sample("STAB1", STAB1, GOVERNED)
def stab1(p, x):
    leads = lead(x, p.T1_T3 * p.T3, p.T3) * lead(x, p.T2_T4 * p.T4, p.T4)
    yield x.Vs, p.K_T * p.T * x.s * lag(x, p.T) * leads * x.speed


@sample("STAB2A", "K2=1.1 T2=4. K3=.8 T3=2. K4=.5 K5=.9 T5=.01 HLIM=.03", GOVERNED)
def stab2a(p, x):
    washouts = (p.K2 * p.T2 * x.s * lag(x, p.T2)) ** 3
    yield x.Vs, -washouts * (p.K3 * lag(x, p.T3) + p.K4) * (p.K5 * lag(x, p.T5)) ** 2 * x.P


# Governors


def governor(models, text, also=()):
    return sample(models, text, EXCITED, also)


@governor("TGOV1", STEAM)
def tgov1(p, x):
    yield x.Pm, -(lag(x, p.T1) * lead(x, p.T2, p.T3) / p.R + p.Dt) * x.speed


@governor("IEESGO", "T1=.2 T2=.05 T3=.15 T4=.3 T5=8. T6=.5 K1=20. K2=.7 K3=.4 PMAX=1. PMIN=0.")
def ieesgo(p, x):
    turbine = lag(x, p.T4) * (1 - p.K2 + p.K2 * lag(x, p.T5) * (1 - p.K3 + p.K3 * lag(x, p.T6)))
    yield x.Pm, -p.K1 * lead(x, p.T2, p.T1) * lag(x, p.T3) * turbine * x.speed


@governor(
    "IEEEG1",
    "JBUS=0 ID=0 K=20. T1=.2 T2=.1 T3=.15 UO=.3 UC=-.3 PMAX=1. PMIN=0. T4=.3 K1=.3 K2=0. T5=7. "
    "K3=.3 K4=0. T6=.5 K5=.25 K6=0. T7=.2 K7=.15 K8=0.",
)
def ieeeg1(p, x):
    stages = np.cumprod([lag(x, T) for T in (p.T4, p.T5, p.T6, p.T7)]) @ [p.K1, p.K3, p.K5, p.K7]
    yield x.Pm, -p.K * lead(x, p.T2, p.T1) * lag(x, p.T3) * stages * x.speed


@governor("GAST", "R=.05 T1=.4 T2=.1 T3=3. AT=1. KT=2. VMAX=1. VMIN=0. Dturb=.2")
def gast(p, x):
    yield x.Pm, -(lag(x, p.T1) * lag(x, p.T2) / p.R + p.Dturb) * x.speed


@governor(
    "GGOV1",
    "Rselect=1 Flag=0 R=.04 Tpelec=1. maxerr=.05 minerr=-.05 Kpgov=10. Kigov=2. Kdgov=1. Tdgov=.5 "
    "Vmax=1. Vmin=.15 Tact=.5 Kturb=1.5 Wfnl=.2 Tb=.1 Tc=.03 Teng=0. Tfload=3. Kpload=2. Kiload=.7 "
    "Ldref=1. Dm=.3 Ropen=.1 Rclose=-.1 Kimw=.02 Aset=.01 Ka=10. Ta=.1 Trate=450. db=0. Tsa=4. "
    "Tsb=5. Rup=99. Rdown=-99.",
    ["Rselect=-1 Flag=1 Trate=0.", "Rselect=-2 Dm=-1.", "Rselect=0 Teng=.05", "db=.001"],
)
def ggov1(p, x):
    base, s = p.Trate / 500 or 1, x.s
    control = 0 if p.db else p.Kpgov + p.Kigov / s + p.Kdgov * s * lag(x, p.Tdgov)
    power = lag(x, p.Tpelec) * x.P / base
    loop = control * p.R * {-1: lag(x, p.Tact), -2: 1}.get(p.Rselect, 0)
    stroke = -control * (x.speed + (p.R * (p.Rselect == 1) + p.Kimw / s) * power) / (1 + loop)
    fuel = lag(x, p.Tact) * stroke + p.Flag * (x.Pm0 / base / p.Kturb + p.Wfnl) * x.speed
    turbine = p.Kturb * np.exp(-p.Teng * s) * lead(x, p.Tc, p.Tb)
    yield x.Pm, base * (turbine * fuel - max(p.Dm, 0) * x.speed)


@governor(
    "HYGOV",
    "R=.05 r=.4 Tr=6. Tf=.05 Tg=.5 VELM=.2 GMAX=1. GMIN=0. Tw=1.5 At=1.2 Dturb=.5 qNL=.08",
    ["Tf=0."],
)
def hygov(p, x):
    gate, control = x.Pm0 / p.At + p.qNL, (1 + p.Tr * x.s) / (p.r * p.Tr * x.s) * lag(x, p.Tf)
    turbine = p.At * lead(x, -(gate - p.qNL) * p.Tw, gate * p.Tw / 2)
    yield x.Pm, -(control / (1 + p.R * control) * lag(x, p.Tg) * turbine + p.Dturb * gate) * x.speed


@governor(
    "PIDGOV",
    "Feedback=0 Rperm=.05 Treg=.1 Kp=2. Ki=.5 Kd=.3 Ta=.1 Tb=.3 Dturb=.2 G0=.1 G1=.5 P1=.45 G2=.8 "
    "P2=.85 P3=1. Gmax=1. Gmin=0. Atw=1.1 Tw=1.2 Velmax=.1 Velmin=-.1",
    ["Feedback=1"],
)
def pidgov(p, x):
    control = (p.Kp + p.Ki / x.s + p.Kd * x.s) * lag(x, p.Ta) ** 2 * lag(x, p.Tb)
    droop = p.Rperm * lag(x, p.Treg)
    gate = -control * (x.speed + droop * x.P)
    if p.Feedback:
        gate = -control * x.speed / (1 + control * droop)
    water = lead(x, -p.Atw * p.Tw, p.Atw * p.Tw / 2)
    yield x.Pm, (p.P2 - p.P1) / (p.G2 - p.G1) * water * gate - p.Dturb * x.speed


# Inverters

REGC = (
    "Lvplsw=1 Tg=.02 Rrpwr=10. Brkpt=.9 Zerox=.4 Lvpl1=1.22 Volim=1.2 Lvpnt1=.8 Lvpnt0=.4 "
    "Iolim=-1.3 Tfltr=.02 Khv=.7 Iqrmax=99. Iqrmin=-99. Accel=.7"
)
DIP = "Vdip=.8 Vup=1.2 Trv=.02 dbd1=0. dbd2=0. Kqv=2. Iqh1=1. Iql1=-1. Vref0=0."
LOOPS = "Tp=.04 QMax=.6 QMin=-.6 VMAX=1.15 VMIN=.85 Kqp=.3 Kqi=.8 Kvp=1.5 Kvi=8."
ORDERS = "Tiq=.03 dPmax=50. dPmin=-50. PMAX=1.1 PMIN=0. Imax=1.3 Tpord=.05"
TABLES = " ".join(f"V{a}{k}={0.3 * k:.1f} I{a}{k}={1 + k / 10}" for a in "qp" for k in range(1, 5))
REECA = (
    f"BUSR=0 PFFLAG=0 VFLAG=0 QFLAG=0 PFLAG=0 PQFLAG=0 {DIP} Iqfrz=0. Thld=0. Thld2=0. {LOOPS} "
    f"Vbias=0. {ORDERS} {TABLES}"
)
PLANT = (
    "BUSR=0 FROM=0 TO=0 ID=1 VCFlag=0 RefFlag=0 Fflag=1 Tfltr=.02 Kp=.5 Ki=2. Tft=.05 Tfv=.2 "
    "Vfrz=.7 Rc=.01 Xc=.05 Kc=.04 emax=1. emin=-1. dbd1=0. dbd2=0. Qmax=.6 Qmin=-.6 Kpg=.5 Kig=.3 "
    "Tp=.05 fdbd1=0. fdbd2=0. femax=1. femin=-1. Pmax=2. Pmin=-2. Tg=.1 Ddn=20. Dup=20."
)
CONVERTER, CONTROL, REPC = plain("REGCA1", REGC), plain("REECA1", REECA), plain("REPCA1", PLANT)
FLAGS = ["PFFLAG=1 PQFLAG=1", "QFLAG=1", "QFLAG=1 VFLAG=1", "QFLAG=1 VFLAG=1 PFFLAG=1"]


@sample("REGCA1", REGC, [CONTROL], ["Lvplsw=0 Volim=1."])
def regca(p, x):
    yield x.P, x.V0 * lag(x, p.Tg) * x.Ipcmd + x.P0 / x.V0 * x.V
    Iq = lag(x, p.Tg) * x.Iqcmd - (x.V0 > p.Volim) * p.Khv * x.V
    yield x.Q, x.V0 * Iq + x.Q0 / x.V0 * x.V


def electrical(p, x, support):
    V = lag(x, p.Trv) * x.V
    yield x.Ipcmd, lag(x, p.Tpord) * x.Pref / x.V0 - x.P0 / x.V0**2 * V
    order = x.Q0 / x.P0 * lag(x, p.Tp) * x.P if p.PFFLAG else x.Qext
    if not p.QFLAG:
        Iq = lag(x, p.Tiq) * (order / x.V0 - x.Q0 / x.V0**2 * V)
    else:
        voltage = (p.Kqp + p.Kqi / x.s) * (order - x.Q) if p.VFLAG else order
        Iq = (p.Kvp + p.Kvi / x.s) * (voltage - V)
    yield x.Iqcmd, Iq - support * V


WIDE = plain("REPCA1", PLANT + " Qmax=2.")


@sample("REECA1", REECA, [CONVERTER, WIDE], FLAGS)
def reeca(p, x):
    return electrical(p, x, 0)


@sample(
    "REECB1",
    f"BUSR=0 PFFLAG=0 VFLAG=0 QFLAG=0 PQFLAG=0 {DIP} {LOOPS} {ORDERS}",
    [CONVERTER, WIDE],
    [*FLAGS, "dbd1=-.05 dbd2=.05"],
)
def reecb(p, x):
    return electrical(p, x, 0 if p.dbd1 else p.Kqv)


def plant(p, x, scale=1):
    """Return a plant control's two outputs, where its base is 1 / scale times the unit's."""
    V, V0, theta = (x.V2, x.V20, x.theta2) if p.BUSR else (x.V, x.V0, x.theta)
    theta0 = x.theta20 if p.BUSR else x.theta0
    (P0, P), (Q0, Q) = terminal(x)[1:]
    if p.FROM:  # the branch also carries the injection
        P, Q = P + 1, Q + 0.6j
    P0, P, Q0, Q = (scale * each for each in (P0, P, Q0, Q))
    held = V + p.Kc * Q if p.RefFlag else Q
    if p.VCFlag:
        signals = (V0, V), (x.V0, x.V), (P0, P), (Q0, Q), (theta0 - x.theta0, theta - x.theta)
        Z = p.Rc + 1j * p.Xc
        held = differential(
            lambda V, at, P, Q, a: abs(V * np.exp(1j * a) - Z * (P - 1j * Q) / at), *signals
        )
    reactive = -(p.Kp + p.Ki / x.s) * lead(x, p.Tft, p.Tfv) * lag(x, p.Tfltr) * held
    droop = (p.Ddn * (not p.fdbd1) + p.Dup * (not p.fdbd2)) / 2
    active = (
        -(p.Kpg + p.Kig / x.s) * lag(x, p.Tg) * (droop * frequency(x, theta) + lag(x, p.Tp) * P)
    )
    return reactive * (not p.dbd1), active * p.Fflag


PLANT_FLAGS = [
    "RefFlag=1 BUSR=next",
    "RefFlag=1 VCFlag=1 Fflag=0 BUSR=next",
    "dbd1=-.01 dbd2=.01 Dup=0.",
]


@sample(
    "REPCA1", PLANT, [CONVERTER, CONTROL], [*PLANT_FLAGS, "FROM=own TO=next fdbd1=-.001 fdbd2=.001"]
)
def repca(p, x):
    return zip((x.Qext, x.Pref), plant(p, x), strict=True)


JOINT = PLANT + " FROM=own TO=next MVA=800."
SHARE = "BUS=own Tw=.07 Kw=.9 Kp=.8 Wmax=9. Wmin=-9. Pmax=9. Pmin=-9."


@sample("PLNTBU1", JOINT, [CONVERTER, CONTROL, plain("REAX4BU1", SHARE)], PLANT_FLAGS)
def plntb(p, x):
    reactive, active = plant(p, x, 500 / p.MVA)
    yield x.Qext, 0.9 * lag(x, 0.07) * reactive
    yield x.Pref, 0.8 * lag(x, 0.07) * active


@sample("REAX4BU1", SHARE, [CONVERTER, CONTROL, plain("PLNTBU1", JOINT)])
def reaxb(p, x):
    yield x.Qext, p.Kw * lag(x, p.Tw) * x.Wext
    yield x.Pref, p.Kp * lag(x, p.Tw) * x.Pext


# Wind turbines. Here `speed` is the generator's, as a multiple of its steady speed.

TORQUE = (
    "Tflag=0 Kpp=3. Kip=.6 Tp=.05 Twref=30. Temax=1.2 Temin=0. p1=.2 spd1=.58 p2=.4 spd2=.72 p3=.6 "
    "spd3=.86 p4=1. spd4=1.1 Trate=550."
)
SHAFT, AIR = "H=5. DAMP=.3 Htfrac=.85 Freq1=2. Dshaft=1.", "Ka=.007 theta0=8."
PITCH = (
    "Kiw=25. Kpw=150. Kic=30. Kpc=3. Kcc=.2 Tp=.3 TetaMax=27. TetaMin=0. RTetaMax=10. RTetaMin=-10."
)
TURBINE = [CONVERTER, plain("REECA1", REECA + " PFLAG=1"), REPC]
BLADES = [*TURBINE, plain("WTDTA1", SHAFT), plain("WTARA1", AIR)]


@sample("WTTQA1", TORQUE, [CONVERTER, CONTROL, REPC, plain("WTDTA1", SHAFT)], ["Tflag=1"])
def wttqa(p, x):
    base, slope = p.Trate / 500, (p.spd4 - p.spd3) / (p.p4 - p.p3)
    steady, power = p.spd3 + slope * (x.P0 / base - p.p3), lag(x, p.Tp) * x.P / base
    wrong = steady * x.speed - slope * lag(x, p.Twref) * power
    if p.Tflag:
        wrong = (x.Pref0 / base - power) / steady
    yield x.Pref, base * steady * (p.Kpp + p.Kip / x.s) * wrong + x.P0 * x.speed


@sample("WTDTA1", SHAFT, TURBINE, ["Htfrac=0."])
def wtdta(p, x):
    """The torques are powers over speeds, which gives the terms in P0."""
    turbine, generator = 2 * p.H * p.Htfrac * x.s + x.P0, 2 * p.H * (1 - p.Htfrac) * x.s - x.P0
    spring = 2 * p.H * p.Htfrac * (1 - p.Htfrac) * (2 * np.pi * p.Freq1) ** 2 / x.s + p.Dshaft
    behind = 1 / (1 / turbine + 1 / spring) if p.Htfrac else turbine
    yield -x.P, (generator + p.DAMP + behind) * x.speed
    yield x.Pord, lag(x, 0.05) * (x.Pref + x.P0 * x.speed)


@sample("WTARA1", AIR, [*BLADES[:-1], plain("WTPTA1", PITCH)])
def wtara(p, x):
    yield x.Pm, -p.Ka * p.theta0 * x.pitch


@sample("WTPTA1", PITCH, BLADES)
def wtpta(p, x):
    surplus = x.Pord - x.Pref
    order = (p.Kpw + p.Kiw / x.s) * (x.turbine + p.Kcc * surplus) + (p.Kpc + p.Kic / x.s) * surplus
    yield x.pitch, lag(x, p.Tp) * order


# Shunts


@sample("CSVGN1", "K=20. T1=.1 T2=.3 T3=.5 T4=.2 T5=.03 RMIN=0. VMAX=1. VMIN=0. CBASE=300.")
def csvgn1(p, x):
    susceptance = -p.K * lead(x, p.T1, p.T3) * lead(x, p.T2, p.T4) * lag(x, p.T5) * x.V
    yield x.Q, x.V0**2 * susceptance + 2 * x.Q0 / x.V0 * x.V


@sample(
    "IEELBL",
    "a1=.5 a2=.3 a3=.2 a4=.1 a5=.3 a6=.6 a7=1.5 a8=-1. n1=.5 n2=1. n3=2. n4=.3 n5=1.5 n6=3.",
    EXCITED,
)
def ieel(p, x):
    def drawn(V, V2, V3, theta, theta2, theta3):
        near, own, far = np.array([V, V2, V3]) * np.exp(1j * np.array([theta, theta2, theta3]))
        return own * np.conj((near - own) / 0.15j + (far - own) / 0.3j)

    names = "V", "V2", "V3", "theta", "theta2", "theta3"
    buses = [(getattr(x, f"{name}0"), getattr(x, name)) for name in names]
    for part, load, a, n, by_frequency in (
        (np.real, 0.4, [p.a1, p.a2, p.a3], np.array([p.n1, p.n2, p.n3]), p.a7),
        (np.imag, 0.1, [p.a4, p.a5, p.a6], np.array([p.n4, p.n5, p.n6]), p.a8),
    ):
        by_voltage = a @ (n * x.V20 ** (n - 1)) / (a @ x.V20**n)
        found = differential(lambda *v, part=part: part(drawn(*v)), *buses)
        yield found, load * (by_voltage * x.V2 + by_frequency * frequency(x, x.theta2))
