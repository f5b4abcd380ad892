"""The strategy `lookahead`: it values stored energy over the next day, and bids and steers by that value.

Until there are pools, it guesses its duty from its own load. In a slot's cost the home counts for more under
a flat tariff, where an owner gains little from serving others. A vehicle is planned first, and the home
battery around it. The forecast's quantiles and the charge's worth make a demand curve, whose ends move from
the retailer's prices towards what the pool has lately paid and charged at this time of day.
"""
