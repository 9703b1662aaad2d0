"""The built-in families. One line here gives a family its name on the command line and its class in `jaxcens`."""

from jaxcens.families.base import Family
from jaxcens.families.birnbaum_saunders import BirnbaumSaunders as BirnbaumSaunders
from jaxcens.families.burr import Burr12 as Burr12
from jaxcens.families.burr import Lomax as Lomax
from jaxcens.families.chen import Chen as Chen
from jaxcens.families.ending import Exponential2 as Exponential2
from jaxcens.families.ending import Kumaraswamy as Kumaraswamy
from jaxcens.families.ending import Pareto as Pareto
from jaxcens.families.exponentiated import ExponentiatedWeibull as ExponentiatedWeibull
from jaxcens.families.exponentiated import GeneralizedExponential as GeneralizedExponential
from jaxcens.families.gamma import Gamma as Gamma
from jaxcens.families.gamma import GeneralizedGamma as GeneralizedGamma
from jaxcens.families.gompertz import Gompertz as Gompertz
from jaxcens.families.lindley import Lindley as Lindley
from jaxcens.families.lindley import PowerLindley as PowerLindley
from jaxcens.families.nadarajah_haghighi import NadarajahHaghighi as NadarajahHaghighi
from jaxcens.families.normal_and_logistic import HalfLogistic as HalfLogistic
from jaxcens.families.normal_and_logistic import Logistic as Logistic
from jaxcens.families.normal_and_logistic import Loglogistic as Loglogistic
from jaxcens.families.normal_and_logistic import Lognormal as Lognormal
from jaxcens.families.normal_and_logistic import Normal as Normal
from jaxcens.families.normal_and_logistic import SmallestExtremeValue as SmallestExtremeValue
from jaxcens.families.threshold import Weibull3 as Weibull3
from jaxcens.families.weibull import Exponential as Exponential
from jaxcens.families.weibull import InverseWeibull as InverseWeibull
from jaxcens.families.weibull import Rayleigh as Rayleigh
from jaxcens.families.weibull import Weibull as Weibull

FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in list(globals().values())
    if isinstance(family, type) and issubclass(family, Family) and family is not Family
}
