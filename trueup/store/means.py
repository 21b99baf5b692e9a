from trueup.store.base import Base


class Means(Base):
    pass
